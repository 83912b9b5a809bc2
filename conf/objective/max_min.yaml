# The least of the users' mean rates, among those whose weight is above 0.
defaults:
  - /options_of_max_min@_here_
