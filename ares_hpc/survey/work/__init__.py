"""Work that is dealt out to ranks in fixed tasks, whose results outlast a stop."""
