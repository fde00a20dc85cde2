"""Results as pictures, in notebooks, and in the containers of other libraries."""
