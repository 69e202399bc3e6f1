"""The ways in: the command line and the terminal console. No archive logic lives here."""
