"""The steps from a case file to the counts that `cd4` fits, and the account of each."""
