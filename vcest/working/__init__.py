"""The linear working model of Newton's method, for traits of any family."""
