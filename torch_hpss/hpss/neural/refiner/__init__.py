"""What versions 2 and 3 add behind the first network: it parts kick from bass anew, and shuts out false drums."""
