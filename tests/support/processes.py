"""New processes that do not import the libraries again, which takes about five seconds each time.

They are forked from a server that has done nothing but those imports, and import drotorch themselves.
"""

import multiprocessing
import os
import runpy
import sys

CONTEXT = multiprocessing.get_context("forkserver")
CONTEXT.set_forkserver_preload(
    ["torch._dynamo", "torch.utils.tensorboard", "pandas", "sklearn.model_selection", "sklearn.datasets"]
)


def _run(module, arguments, folder, environment):
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    sys.argv[1:] = arguments
    runpy.run_module(module, run_name="__main__", alter_sys=True)


class ModuleProcess:
    """Stands for `subprocess.Popen([sys.executable, "-m", module, *arguments], cwd=cwd)`."""

    def __init__(self, module, *arguments, cwd="."):
        job = (module, list(map(str, arguments)), os.path.abspath(cwd), dict(os.environ))
        self._process = CONTEXT.Process(target=_run, args=job)
        self._process.start()
        self.terminate, self.kill = self._process.terminate, self._process.kill

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout=240):
        self._process.join(timeout)
        if self.poll() is None:
            self.kill()
            raise TimeoutError(f"the process did not end in {timeout} seconds")
        return self.poll()
