"""What a model keeps beside its terms: settings, labels, kinds, health and the latest days."""
