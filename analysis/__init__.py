"""Scores finished runs, predicts the accuracy of planned sites, and draws both."""
