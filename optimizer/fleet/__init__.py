"""Many sites under shared limits and requests (INVADE D5.4, 11; InterFlex D5.6), on the planner's own models."""
