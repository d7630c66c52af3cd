"""From a relaxation's solution to an answer with its proof: a verified point, and a bound."""
