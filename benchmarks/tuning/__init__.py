"""Fine-tuning one matrix on minibatches: `auto` against two-point SGD."""
