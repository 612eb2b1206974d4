"""One file an algorithm. A method takes arrays or a `Survey`; it never reads, prints or draws."""
