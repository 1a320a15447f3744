"""What the models share: input checks, results, Markov solves, replications, estimates."""
