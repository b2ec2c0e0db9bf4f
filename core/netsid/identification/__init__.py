"""From a record and a plant to a model. docs/method.md follows the folders in order."""
