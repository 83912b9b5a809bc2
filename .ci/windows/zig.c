// Stands in for ziglang's zig.exe, which does not run under Wine 8. It hands its arguments to check.py, which runs
// the Linux build of zig, and passes on what that printed and returned.
#include <stdio.h>
#include <stdlib.h>
#include <windows.h>

static wchar_t* file_named(wchar_t* path, const wchar_t* suffix) {
  swprintf(path, MAX_PATH, L"%ls\\%lu.%ls", _wgetenv(L"COMPILER_MAILBOX"), GetCurrentProcessId(), suffix);
  return path;
}

static void pass_on(const wchar_t* suffix, FILE* stream) {
  wchar_t path[MAX_PATH];
  FILE* file = _wfopen(file_named(path, suffix), L"rb");
  for (int byte; (byte = fgetc(file)) != EOF;) fputc(byte, stream);
  fclose(file);
  DeleteFileW(path);
}

int wmain(int count, wchar_t** arguments) {
  wchar_t draft[MAX_PATH], path[MAX_PATH];
  FILE* file = _wfopen(file_named(draft, L"draft"), L"wb");
  for (int i = 1; i < count; ++i) fwrite(arguments[i], sizeof(wchar_t), wcslen(arguments[i]) + 1, file);
  fclose(file);
  MoveFileW(draft, file_named(path, L"request"));

  while (!(file = _wfopen(file_named(path, L"status"), L"rb"))) Sleep(10);
  const int status = fgetc(file);
  fclose(file);
  DeleteFileW(path);
  pass_on(L"stdout", stdout);
  pass_on(L"stderr", stderr);
  return status;
}
