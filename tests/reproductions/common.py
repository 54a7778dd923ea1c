def show(title, frame):
    print(f"\n**{title}**\n")
    rows = [list(frame.columns), ["---"] * frame.shape[1], *frame.itertuples(index=False)]
    print("\n".join("| " + " | ".join(map(str, row)) + " |" for row in rows))


def numbers(values, digits=2):
    return ", ".join(f"{value:.{digits}f}" for value in values)
