"""The inner loops. They know nothing but arrays."""
