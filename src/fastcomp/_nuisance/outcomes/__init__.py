"""Each outcome's mean under each arm, and the designs that it is fitted on."""
