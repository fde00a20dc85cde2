"""The paper's studies. Each has a `run(report)` that records its data and findings, and returns its figure."""
