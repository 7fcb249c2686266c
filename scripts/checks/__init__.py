"""Long checks of the proofs. The tests run a slice of each."""
