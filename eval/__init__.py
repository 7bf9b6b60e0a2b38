"""Quality: perplexity, lm-eval tasks and scalar baselines."""
