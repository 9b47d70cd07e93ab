"""What recommends an arm: weights on fitted effects, a limit that implies them, or a tree."""
