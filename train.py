"""`factory train` as a script, for launchers: horovodrun -np 2 python train.py DIR -o RUN"""

from factory.cli import main_train

if __name__ == "__main__":
    main_train()
