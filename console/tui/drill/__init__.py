"""What a drill adds to the console: a banner, a clock, an eighth screen and a debrief."""
