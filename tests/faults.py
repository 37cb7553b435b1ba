"""Programs that the tests run as processes of their own, to be killed or starved of disk."""

import errno
import itertools
import os
import resource
import shutil
import signal
import sys
import time

import sparkfastals as sf
from sparkfastals.core import locations
from sparkfastals.model import pointer, storage
from sparkfastals.ops.retraining import store

TRACED = {module.__file__ for module in (locations, pointer, storage, store)}


def publish(model, folder, run_id):
    target = store.Store(folder)
    version = pointer.Version(run_id, target.stage(model), 0.05, None, {})
    target.publish(version, target.pointer(), keep=1)


ACTIONS = {
    "save": lambda model, folder: model.save(folder),
    "publish": lambda model, folder: publish(model, folder, "new"),
    "rollback": lambda model, folder: store.Store(folder).roll_back("new"),
}


def snapshot(folder):
    files = (os.path.join(top, name) for top, _, names in os.walk(folder) for name in names)
    return {(file, os.stat(file).st_size, os.stat(file).st_ino) for file in files}


def die_at_change(count, folder):
    """SIGKILL at the first line of our code after the files have changed `count` times."""
    seen = snapshot(folder)

    def trace(frame, *_):
        nonlocal count, seen
        if frame.f_code.co_filename not in TRACED:
            return None
        if (now := snapshot(folder)) != seen:
            count, seen = count - 1, now
        if count == 0:
            os.kill(os.getpid(), signal.SIGKILL)
        return trace

    sys.settrace(trace)


def fill_disk(count, _):
    resource.setrlimit(resource.RLIMIT_FSIZE, (3**count, 3**count))


def fail_call(count, _):
    """Fail one of the system calls that end a write."""
    calls = itertools.count(1)

    def failing(function):
        def call(*arguments):
            is_folder = os.path.isdir(arguments[0])  # whose flush may fail unnoticed
            if not is_folder and next(calls) == count:
                raise OSError(errno.EIO, "Input/output error")
            return function(*arguments)

        return call

    os.fsync, os.replace = failing(os.fsync), failing(os.replace)


def interrupt(fault, action, source, start, out):
    """Copy `start` to out/1, out/2, ..., and strike ever later, until the action gets through."""
    model = sf.load(source)
    for count in itertools.count(1):
        folder = shutil.copytree(start, os.path.join(out, f"{count:03}"))
        if (child := os.fork()) == 0:
            globals()[fault](count, folder)
            try:
                ACTIONS[action](model, folder)
            except OSError:
                os._exit(2)
            os._exit(0)
        code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        assert code in (0, 2, -signal.SIGKILL)
        if code == 0:
            return


def churn(source, folder, name, rounds):
    """Publish and roll back as fast as possible, once every such process is ready."""
    model = sf.load(source)
    print("ready", flush=True)
    while not os.path.exists(f"{source}.go"):
        time.sleep(0.01)
    for number in range(int(rounds)):
        target = store.Store(folder)
        version = pointer.Version(f"{name}{number}", target.stage(model), 0.05, None, {})
        target.publish(version, target.pointer(), keep=2)
        try:
            target.roll_back(target.pointer().versions[-1].run_id)
        except sf.InputError as error:  # the others have pushed that version out
            print(error)


def fit_and_die(stage, iteration, *arguments):
    """Run a command, and SIGKILL it once that iteration of that stage is in the checkpoint."""
    from sparkfastals.cli.main import main
    from sparkfastals.tuning import monitor
    from sparkfastals.tuning.checkpoint import Checkpoint

    put = Checkpoint.put

    def put_and_die(self, slot, facts, factors):
        put(self, slot, facts, factors)
        if facts.get("stage", slot) == stage and len(facts.get("history", "")) >= int(iteration):
            os.kill(os.getpid(), signal.SIGKILL)

    Checkpoint.put = put_and_die
    monitor._WORK_PER_WRITE = -1  # write after every iteration
    main(arguments)


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
