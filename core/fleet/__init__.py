"""Several hosts on one catalogue: who is there, what each reaches, and how batches get to them."""
