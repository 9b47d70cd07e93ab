"""The search for weights in the paper's choice model, and its refits."""
