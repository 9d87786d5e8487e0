"""What a user would pick instead of stdmae, scored beside it on the same test windows."""
