"""Write UQLab's stochastic SIR data as a CSV with one row per run.

    python -m benchmarks.accuracy.export_sir SIR2d.mat sir.csv
    qfgp fit sir.csv --output infections --model sir.qfgp

The data (Stefano Marelli and Bruno Sudret, ETH Zurich; BSD licence) is not part of this project.
Its inputs are the initial numbers of susceptible and of infected people.
"""

import argparse

import numpy as np
import pandas as pd
import scipy.io


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("mat", help="the path of SIR2d.mat")
    parser.add_argument("csv", help="the file to write")
    parser.add_argument(
        "--part",
        choices=["val", "train"],
        default="val",
        help="val: 100 inputs with 10,000 runs each (default); train: 500 inputs with one each",
    )
    parser.add_argument("--runs", type=int, help="keep only this many runs of each input")
    args = parser.parse_args()
    try:
        data = scipy.io.loadmat(args.mat, appendmat=False)
        X, Y = data[f"X{args.part}"], data[f"Y{args.part}"]
    except (OSError, ValueError, KeyError, scipy.io.matlab.MatReadError) as error:
        parser.error(f"{args.mat} cannot be read as SIR2d.mat: {error}")
    Y = Y.reshape(len(X), -1)[:, : args.runs]
    frame = pd.DataFrame(np.repeat(X, Y.shape[1], axis=0), columns=["susceptible", "infected"])
    frame.assign(infections=Y.ravel()).to_csv(args.csv, index=False)
    print(f"Wrote {Y.size:,} runs of {len(X)} inputs to {args.csv}")


if __name__ == "__main__":
    main()
