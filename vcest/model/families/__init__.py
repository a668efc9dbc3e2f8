"""The likelihood of each kind of trait. A new kind is one more module here."""
