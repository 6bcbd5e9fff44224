"""From a hybridization function to Wilson chains."""
