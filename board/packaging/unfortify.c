/* Debian builds LLVM's unwinder against glibc. This is the one function that it needs and musl
 * lacks; it prints the unwinder's last words before an abort. */

#include <stdarg.h>
#include <stdio.h>

int __fprintf_chk(FILE *stream, int level, const char *format, ...)
{
    va_list arguments;
    (void)level;
    va_start(arguments, format);
    int written = vfprintf(stream, format, arguments);
    va_end(arguments);
    return written;
}
