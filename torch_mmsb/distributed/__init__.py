"""The ranks of a job, the shards of a DTensor, and the records of FSDP."""
