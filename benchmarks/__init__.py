"""Speed, memory and accuracy, each beside a peer or baseline measured in the same run."""
