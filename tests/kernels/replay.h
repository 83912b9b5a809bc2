// Replays one launch on the two libraries that its command line names: a kernel and its runner. It reads blocks of
// memory, each with its old address; the first is the launch itself and the second its arguments. It points both at the
// new addresses, runs, and writes the other blocks back.
#include <stdio.h>
#include <stdlib.h>

#ifdef _WIN32
#include <fcntl.h>
#include <io.h>
#include <windows.h>
static void* find(const char* library, const char* name) {
  _setmode(0, _O_BINARY), _setmode(1, _O_BINARY);
  return (void*)GetProcAddress(LoadLibraryA(library), name);
}
#else
#include <dlfcn.h>
static void* find(const char* library, const char* name) { return dlsym(dlopen(library, RTLD_NOW), name); }
#endif

typedef long long i64;

int main(int, char** libraries) {
  void *run = find(libraries[1], "zosga_run"), *work = find(libraries[2], "zosga_work");
  struct { i64 old, bytes; } heads[64];
  i64* blocks[64];
  int count = 0;
  for (; fread(&heads[count], sizeof heads[0], 1, stdin); ++count)
    if (!fread(blocks[count] = (i64*)malloc(heads[count].bytes), heads[count].bytes, 1, stdin)) return 1;
  for (int block = 0; block < 2; ++block)
    for (i64* word = blocks[block]; word < blocks[block] + heads[block].bytes / 8; ++word)
      for (int i = 2; i < count; ++i)
        if (*word == heads[i].old) *word = i64(blocks[i]);
  blocks[0][6] = i64(run), blocks[0][7] = i64(blocks[1]);
  ((void (*)(void*))work)(blocks[0]);
  for (int i = 2; i < count; ++i) fwrite(blocks[i], heads[i].bytes, 1, stdout);
}
