"""Everything that proposes, checks or words the verdict on a run."""
