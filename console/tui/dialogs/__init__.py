"""Forms, confirmations and viewers."""
