"""Boards that open tools build a bitstream for. See docs/boards.md."""

from vecq_hw.backends.boards.description import Board, read_board
from vecq_hw.backends.boards.planning import plan_for_board
from vecq_hw.backends.boards.project import board_figures, board_files

__all__ = ["Board", "board_figures", "board_files", "plan_for_board", "read_board"]
