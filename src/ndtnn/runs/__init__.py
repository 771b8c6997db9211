"""Each question from start to end: fit the data, step a LightningModule, and report."""
