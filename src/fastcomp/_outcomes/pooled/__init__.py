"""One regression for all the arms, with the effects' variation shrunk as far as the data say."""
