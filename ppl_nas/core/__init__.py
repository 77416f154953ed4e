"""What every part shares: the model contract, weighted samples, networks, seeds and batches."""
