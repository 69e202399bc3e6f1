"""Tells contacts about trouble: `news` finds what to say, `delivery` says it, `sending` remembers."""
