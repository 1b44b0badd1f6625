"""The smallest sources that pass an assessment."""
