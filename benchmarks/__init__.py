"""Speed and memory of whole vcest processes, beside a peer or a flop bound measured in the same run."""
