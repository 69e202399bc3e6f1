"""What lets the stores outlive the catalogue (safety rule 10): manifests, backups and the rebuild."""
