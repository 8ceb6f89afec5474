"""The Gaussian process of what the terms leave: its spectrum, its kernel and its solve."""
