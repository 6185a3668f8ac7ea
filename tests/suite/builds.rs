//! Servers that are built, linked or installed in unusual ways.
