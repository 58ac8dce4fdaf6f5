"""Speed, memory and accuracy. Run the modules from the checkout; docs/benchmarks.md lists them."""
