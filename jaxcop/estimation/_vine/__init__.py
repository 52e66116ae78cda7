"""Choose a vine and fit its pairs."""
