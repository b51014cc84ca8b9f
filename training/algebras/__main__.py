from training.algebras.recipe import Config, compare_algebras
from training.config import run

run(compare_algebras, Config)
