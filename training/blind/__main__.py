from training.blind.recipe import Config, train_blind
from training.config import run

run(train_blind, Config)
