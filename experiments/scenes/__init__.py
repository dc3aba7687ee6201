"""Made-up readings and samples with a known truth."""
