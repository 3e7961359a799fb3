"""Run every benchmark, one at a time, and list the targets missed. It takes some hours.

python run_all.py [script ...]

Each script's output is also kept in results/.
"""

import subprocess
import sys
import time
from pathlib import Path

HERE = Path(__file__).resolve().parent
COMMANDS = [
    "startup",
    "london_laplace",
    "london_nuts",
    "london_default",
    "london_compare",
    "national",
    "national_peers",
    "structured",
    "two_stages",
    "smoothing_priors",
    "lps_study",
    "sb_dlnm",
    "sb_recovery",
    "sdglmc",
    "sdglmc_study",
    "gst_sem",
    "gst_sem recovery",
    "gst_sem_apulia",
    "gst_sem_samplers",
    "convolution",
    "convolution_data apulia",
    "convolution_data apulia trimmed",
    "convolution_data london",
    "convolution_recovery coverage",
    "convolution_recovery sparse",
    "calibration",
]


def shortfalls(command):
    script, *arguments = command.split()
    start, words = time.monotonic(), [sys.executable, "-u", f"{script}.py", *arguments]
    print(f"== {command}", flush=True)
    lines = []
    with subprocess.Popen(words, cwd=HERE, stdout=subprocess.PIPE, text=True) as process:
        for line in process.stdout:
            print(line, end="", flush=True)
            lines.append(line)
    (HERE / "results" / f"{command.replace(' ', '-')}.txt").write_text("".join(lines))
    print(f"== {time.monotonic() - start:.0f} s", flush=True)
    missed = [line.strip() for line in lines if line.startswith("MISSED")]
    return missed or [f"FAILED with status {process.returncode}"] * bool(process.returncode)


def main(*scripts):
    scripts = {Path(script).stem for script in scripts}
    if unknown := scripts - {command.split()[0] for command in COMMANDS}:
        return f"There is no benchmark {', '.join(sorted(unknown))}."
    (HERE / "results").mkdir(exist_ok=True)
    chosen = [command for command in COMMANDS if not scripts or command.split()[0] in scripts]
    return "\n".join(f"{c}: {line}" for c in chosen for line in shortfalls(c)) or 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
