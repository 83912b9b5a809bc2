// Replays one launch. It reads blocks of memory, each with its old address; the first is the launch itself and the
// second its arguments. It points both at the new addresses, runs, and writes the other blocks back.
#include <stdio.h>
#include <stdlib.h>

int main() {
  struct { i64 old, bytes; } heads[64];
  i64* blocks[64];
  int count = 0;
  for (; fread(&heads[count], sizeof heads[0], 1, stdin); ++count)
    if (!fread(blocks[count] = (i64*)malloc(heads[count].bytes), heads[count].bytes, 1, stdin)) return 1;
  for (int block = 0; block < 2; ++block)
    for (i64* word = blocks[block]; word < blocks[block] + heads[block].bytes / 8; ++word)
      for (int i = 2; i < count; ++i)
        if (*word == heads[i].old) *word = i64(blocks[i]);
  Launch& launch = *(Launch*)blocks[0];
  launch.run = zosga_run, launch.arguments = blocks[1];
  zosga_work(&launch);
  for (int i = 2; i < count; ++i) fwrite(blocks[i], heads[i].bytes, 1, stdout);
}
