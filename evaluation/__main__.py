from evaluation.cli import main

main(prog_name="fairgate-eval")
