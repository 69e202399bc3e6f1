"""The screens. Each draws the overview or a page of the catalogue, and files requests."""
