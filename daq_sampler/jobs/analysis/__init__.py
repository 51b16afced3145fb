"""What is worked out from stored data: the estimate, its models and its loop."""
