"""The files of drills: scenarios, equipment, orders and recordings. docs/drills.md explains them."""
