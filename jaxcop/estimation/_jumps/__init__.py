"""The stage that lets a smooth fit jump between categories, where the counts say it should."""
