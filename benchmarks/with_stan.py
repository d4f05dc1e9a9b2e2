"""One fit by pystan. It reads its job from standard input, and prints the seconds and the draws."""

import json
import sys
import time

import stan

if __name__ == "__main__":
    program, data, truth, draws = json.load(sys.stdin)
    model, start = stan.build(program, data, random_seed=0), time.perf_counter()
    fit = model.sample(num_chains=1, num_warmup=draws, num_samples=draws, init=[truth])
    print(json.dumps([time.perf_counter() - start, {key: fit[key].T.tolist() for key in truth}]))
