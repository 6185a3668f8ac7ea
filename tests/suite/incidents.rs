//! Loads that operators meet on a busy server, under the default budget.
